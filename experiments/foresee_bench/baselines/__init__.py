"""Model predictive controllers in CasADi, for any Problem."""
