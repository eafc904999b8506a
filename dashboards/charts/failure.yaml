title: $title
width: 440
height: 260
data: {values: $rows}
layer:
  - encoding:
      x: {field: budget, type: quantitative, title: samples n, scale: {type: log, nice: false}, axis: $log_axis}
      y: {field: rate, type: quantitative, title: failure rate, scale: {type: $scale}}
      color: $color
      detail: {field: cell}
      tooltip: [{field: cell}, {field: kind}, {field: budget, format: ","}, {field: rate, format: .3~g}]
    layer:
      - transform: [{filter: "datum.kind != 'simulated' || !datum.has_exact"}]
        mark: {type: line, strokeWidth: 1.5}
        encoding:
          strokeDash: {field: kind, legend: $kind_legend, scale: {range: [[1, 0], [5, 3]]}}
      - transform: [{filter: "datum.kind == 'simulated'"}]
        mark: {type: point, size: 24}
  - transform: [{aggregate: [], groupby: [delta]}]
    mark: {type: rule, strokeDash: [2, 3], color: "#1c2430"}
    encoding:
      y: {field: delta, type: quantitative}
