"""Components that turn parameters into ``sumw`` and ``sumw2`` per bin."""
