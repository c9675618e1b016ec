"""The REINFORCE agent, as RLIDT's tuner and as an Optuna sampler."""
