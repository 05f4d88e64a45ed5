package kad

import "context"

// CheckDialOutage does now what the DHT does each dialOutagePeriod.
func (d *DHT) CheckDialOutage(ctx context.Context) { d.sender.CheckDialOutage(ctx) }
