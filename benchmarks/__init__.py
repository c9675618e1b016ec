"""Scripts that measure metercast. Run them as modules, on an idle machine."""
