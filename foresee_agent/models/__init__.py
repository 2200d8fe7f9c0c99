"""What a controller evaluates: the prior, the GP, its hidden states and its noise. No fitting."""
