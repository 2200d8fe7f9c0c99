title: Growth
studies:
  growth:
