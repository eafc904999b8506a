title: $title
width: 240
height: {step: 19}
data: {values: $rows}
encoding:
  y: {field: cell, type: nominal, sort: null, title: null, axis: {labelLimit: 280, grid: true}}
layer:
  - transform: [{filter: isValid(datum.low)}]
    mark: {type: rule, color: "#0072b2", strokeWidth: 2}
    encoding:
      x: {field: low, type: quantitative}
      x2: {field: high}
  - mark: {type: point}
    encoding:
      # The two bounds often coincide, so one is drawn large and the other small on top of it.
      size: {condition: {test: "indexof(datum.kind, 'paper') == 0", value: 220}, value: 45}
      x: {field: n, type: quantitative, title: samples n, scale: {type: log}, axis: $log_axis}
      color: {field: kind, scale: {domain: &kinds [measured, paper's bound, gap-free bound], range: ["#0072b2", "#e69f00", "#1c2430"]}, legend: {columns: 3}}
      shape: {field: kind, scale: {domain: *kinds, range: [circle, diamond, cross]}}
      tooltip: [{field: cell}, {field: kind}, {field: n, format: ",.4~r"}]
