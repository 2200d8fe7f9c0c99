title: Growth
studies:
  growth: {obstacles: [5, 50], moving: true, pairs: true}
