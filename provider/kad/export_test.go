package kad

import "context"

// CheckBlockade does now what the DHT does each blockadePeriod.
func (d *DHT) CheckBlockade(ctx context.Context) { d.sender.CheckBlockade(ctx) }
