"""Graphs: nearest neighbours, affinities, components, coarsening and partitions."""
