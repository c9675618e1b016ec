"""Short names of the papers that several models come from. docs/models.md has their titles."""

TRAINING_STRATEGIES = "Hertel et al., training strategies"
BUILDING_LOAD = "Hertel et al., building load"
LHEUREUX = "L'Heureux et al."
RLIDT = "RLIDT"
