"""The assimilation methods: frozen settings, and steps on explicit state."""
