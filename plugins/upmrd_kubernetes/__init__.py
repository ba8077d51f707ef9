"""Holding and pausing Jobs in Kubernetes. See docs/kubernetes.md.

The entry point is `plugin`, so that the releaser starts without any of upmrd.
"""
