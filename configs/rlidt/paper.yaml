# For `rl-search`: the agent in the RLIDT paper's own form. One Transformer trains throughout, the agent starts
# untrained, and its reward comes after ten steps. Stack it on configs/rlidt/transformer.yaml.
shared_weights: true
space: sweeps/rlidt.yaml
