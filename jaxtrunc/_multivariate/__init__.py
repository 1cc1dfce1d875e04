"""The multivariate normal and t on a linear region, by minimax tilting (Botev 2017)."""
