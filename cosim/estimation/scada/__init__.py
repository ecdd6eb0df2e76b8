"""Bus voltages from SCADA and PMU channels, and the PCA pre-filter (Khosravi et al.)."""
