title: $title
width: 320
height: {step: 19}
data: {values: $rows}
encoding:
  y: {field: cell, type: nominal, sort: null, title: null, axis: {labelLimit: 280, grid: true}}
layer:
  - transform: [{filter: isValid(datum.low)}]
    mark: {type: rule, color: "#d55e00", strokeWidth: 2}
    encoding:
      x: {field: low, type: quantitative}
      x2: {field: high}
  - mark: {type: point, size: 60}
    encoding:
      x: {field: n, type: quantitative, title: samples n, scale: {type: log}, axis: $log_axis}
      color: {field: kind, scale: {domain: &kinds [certified stop, lower bound, in hindsight, paper's bound], range: ["#d55e00", "#1c2430", "#0072b2", "#e69f00"]}, legend: {columns: 2}}
      shape: {field: kind, scale: {domain: *kinds, range: [square, triangle-right, circle, diamond]}}
      tooltip: [{field: cell}, {field: kind}, {field: n, format: ",.4~r"}]
