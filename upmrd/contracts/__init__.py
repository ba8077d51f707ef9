"""What has been agreed: rate cards, tenants' declarations and demand-response events."""
