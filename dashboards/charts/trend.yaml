title: $title
width: 440
height: 260
data: {values: $rows}
layer:
  - mark: line
    encoding:
      strokeDash: {field: kind, scale: {domain: [measured, bound], range: [[1, 0], [5, 3]]}, legend: $kind_legend}
  - mark: {type: point, size: 30}
encoding:
  x: {field: x, type: quantitative, title: $x_title, scale: {type: $scale, nice: false, padding: 10}, axis: $x_axis}
  y: {field: y, type: quantitative, title: $y_title, scale: {type: log}, axis: $log_axis}
  color: $color
  detail: {field: family}
  tooltip: [{field: cell}, {field: kind}, {field: y, title: $y_title, format: .4~g}]
