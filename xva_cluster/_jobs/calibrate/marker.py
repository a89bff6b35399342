"""Tells a calibration's folder from a run's."""

MANIFEST = "calibration.json"  # not manifest.json, so that nothing takes the folder for a run
