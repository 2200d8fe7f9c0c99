title: Prediction
include: [parts/prediction_paper.yaml]
studies:
  prediction: {name: other systems, variants: [literal]}
