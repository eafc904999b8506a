# The barycenter mixed with the uniform policy
name: safe
uniform_share: null  # λ; default: √η where η < 1
fallback_share: 0.5  # λ where η ≥ 1
