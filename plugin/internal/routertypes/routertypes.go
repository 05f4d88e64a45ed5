// Package routertypes holds the router types of this binary: Herald's, and those
// that other plugins have added.
package routertypes

import (
	"sync"

	"herald/routers/builtin"
)

// Registry is added to while Kubo initializes its plugins, and only read after.
var Registry = sync.OnceValue(builtin.Registry)
