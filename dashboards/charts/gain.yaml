width: 620
height: {step: 24}
data: {values: $rows}
layer:
  - transform: [{aggregate: [{op: count, as: rows}]}]
    mark: {type: rule, color: "#1c2430"}
    encoding:
      x: {datum: 1}
  - mark: {type: point, size: 70, opacity: 0.85}
    encoding:
      y: {field: method, type: nominal, sort: null, title: null, axis: {labelLimit: 320, grid: true}}
      x:
        field: gain
        type: quantitative
        title: times fewer samples than the baseline
        scale: {type: log, nice: false, padding: 12}
        axis: {values: [0.0001, 0.001, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 1000], format: ~g, labelOverlap: greedy}
      color: {field: problem, sort: null, scale: {range: $palette}, legend: {title: problem, orient: right, columns: 1}}
      shape: {field: problem, sort: null}
      tooltip: [{field: method}, {field: problem}, {field: gain, format: .3~g}]
