"""Pictures of a run. Figures are drawn without pyplot, so they need no display."""
