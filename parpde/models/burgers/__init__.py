"""The coupled Burgers equations, by the differential transform method."""
