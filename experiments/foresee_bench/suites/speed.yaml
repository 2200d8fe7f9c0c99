title: Speed
studies:
  speed:
