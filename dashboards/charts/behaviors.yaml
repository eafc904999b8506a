width: 860
height: {step: 20}
autosize: {type: pad, resize: true}
params: [{name: cell, value: 0}]
data: {values: $rows}
transform:
  - filter: datum.cell == cell
  - flatten: [behavior]
  - window: [{op: row_number, as: place}]
    groupby: [cluster]
  - lookup: cell
    from: {data: {values: $arms}, key: cell, fields: [arms]}
  - {calculate: "datum.arms[datum.place - 1]", as: arm}
mark: rect
encoding:
  x: {field: arm, type: nominal, sort: null, axis: {labelOverlap: true, labelLimit: 90, ticks: false}}
  y: {field: cluster, type: nominal, sort: null, title: null, axis: {labelLimit: 260, ticks: false}}
  color:
    field: behavior
    type: quantitative
    scale: {type: sqrt, scheme: {name: blues, extent: [-0.2, 1.2]}, zero: true}
    legend: {title: probability, orient: bottom, gradientLength: 240}
  tooltip: [{field: cluster}, {field: arm}, {field: behavior, title: probability}]
