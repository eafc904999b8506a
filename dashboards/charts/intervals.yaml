width: 640
height: {step: 22}
data: {values: $rows}
transform:
  - calculate: "datum.withheld ? 'interval withheld' : datum.could_be_best ? 'could be the best' : 'ruled out'"
    as: standing
encoding:
  y: {field: policy, type: nominal, sort: null, title: null, axis: {labelLimit: 260, grid: true}}
  color:
    field: standing
    scale: {domain: [could be the best, ruled out, interval withheld], range: ["#0072b2", "#8a94a3", "#d55e00"]}
    legend: {columns: 3, columnPadding: 20}
  tooltip: [{field: policy}, {field: value}, {field: lower}, {field: upper}, {field: standing}]
layer:
  - transform: [{filter: isValid(datum.lower)}]
    mark: {type: rule, strokeWidth: 2}
    encoding:
      x: {field: lower, type: quantitative}
      x2: {field: upper}
  - mark: {type: point, size: 60}
    encoding:
      x: {field: value, type: quantitative, title: value, scale: {zero: false, padding: 10}, axis: {tickCount: 6}}
