// Package kubocompat holds every reflection into Kubo, every patch of its global
// state and every work-around of its behaviour. Each has a test that fails if a
// new Kubo changes what it rests on, so start here when moving to a new Kubo.
package kubocompat

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("herald")
