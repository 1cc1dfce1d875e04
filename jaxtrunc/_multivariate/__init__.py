"""The multivariate normal on a box, by minimax tilting (Botev 2017)."""
