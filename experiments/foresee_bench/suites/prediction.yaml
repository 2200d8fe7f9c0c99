title: Prediction
studies:
  prediction:
