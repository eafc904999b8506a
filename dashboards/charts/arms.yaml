width: 640
height: {step: 22}
data: {values: $rows}
encoding:
  y: {field: arm, type: nominal, sort: null, title: null, axis: {labelLimit: 260, ticks: false}}
  x: {field: samples, type: quantitative, title: expected samples, axis: {tickCount: 6}}
layer:
  - mark: {type: bar, color: "#0072b2"}
  - mark: {type: text, align: left, dx: 4}
    encoding:
      text: {field: share, type: quantitative, format: .1%}
