"""From names, manifests and limits to a checked plan. Planning knows no step."""
