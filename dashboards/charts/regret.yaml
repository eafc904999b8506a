title: $title
width: 440
height: 280
data: {values: $rows}
encoding:
  x: {field: budget, type: quantitative, title: samples n, scale: {type: log, nice: false}, axis: $log_axis}
  color: $color
  detail: {field: cell}
layer:
  - transform: [{filter: datum.highlighted}]
    mark: {type: area, opacity: 0.16}
    encoding:
      y: {field: low, type: quantitative}
      y2: {field: high}
  - mark: {type: line, point: {size: 22}, strokeWidth: 1.6}
    encoding:
      y: {field: regret, type: quantitative, title: regret, scale: {type: log, nice: false, padding: 6}, axis: $log_axis}
      tooltip:
        - {field: cell}
        - {field: budget, format: ","}
        - {field: regret, format: .3~g}
        - {field: regret_se, format: .2~g}
        - {field: regret_bound, format: .3~g}
