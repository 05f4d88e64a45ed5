package configschema

// Options are what Load must know besides the text.
type Options struct {
	Types []Type
	// RoutingType, if set, overrides Routing.Type as `ipfs daemon --routing` does.
	RoutingType  string
	PrivateSwarm bool
}
