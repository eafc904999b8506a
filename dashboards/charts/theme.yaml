# Vega-Lite config for every chart. In the other files, a value "$name" is filled in by the report.
font: Helvetica, Arial, sans-serif
background: white
view: {stroke: null}
title: {anchor: start, fontSize: 13, limit: 520}
axis: {gridColor: "#edf0f3", labelFontSize: 11, labelSeparation: 6, titleFontSize: 12, titleFontWeight: normal}
legend: {orient: bottom, title: null, labelLimit: 420, labelFontSize: 11, symbolOpacity: 1}
point: {filled: true, opacity: 1}
