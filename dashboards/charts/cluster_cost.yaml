title: $title
width: 440
height: 260
data: {values: $rows}
layer:
  - mark: {type: line, point: {size: 45}}
    encoding:
      x: {field: clusters, type: quantitative, title: clusters M, scale: {type: log, nice: false, padding: 10}, axis: $log_axis}
      y: {field: cost, type: quantitative, title: M·σ_c², scale: {type: log}, axis: $log_axis}
      color: $color
      detail: {field: family}
      tooltip: [{field: cell}, {field: clusters, format: .4~g}, {field: cost, title: M·σ_c², format: ",.4~r"}]
  - transform: [{aggregate: [], groupby: [unclustered]}]
    mark: {type: rule, strokeDash: [5, 4], color: "#5b6675"}
    encoding:
      y: {field: unclustered, type: quantitative}
