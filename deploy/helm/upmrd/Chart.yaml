apiVersion: v2
name: upmrd
description: Rewards tenants for deadlines, and holds and pauses their Jobs to cut the power bill
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.29.0-0"
