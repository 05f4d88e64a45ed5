package kad

// ReadyForValues returns why PutValues cannot work now, or nil. Unlike provider
// records, values need no address of this node.
func (d *DHT) ReadyForValues() error { return d.courier.Ready() }
