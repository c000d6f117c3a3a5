"""The kernel compiler's last stage, which turns scalar code into code that a device can run."""
