"""The last stage: from scalar code to something that a device can run."""
