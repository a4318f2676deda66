"""Which parameters count as matrices, and how Muon orthogonalises them."""
