title: Prediction
include: [parts/prediction_paper.yaml]
studies:
  prediction: {part: other systems, variants: [literal]}
