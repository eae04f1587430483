"""The simulation study and weather analysis of Yang, Shao, Shen and Zhu."""
