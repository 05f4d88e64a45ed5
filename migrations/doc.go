// Package migrations moves a repo between providers and between releases: it
// takes over from stock Kubo's providers, leaves them what they need to take
// over again, and upgrades Herald's own store.
//
// Each step may be interrupted and run again. What is taken from one place is
// deleted there only once it is durable in the other.
//
// Deprecated: The package is for Herald's plugin alone, which runs each step by
// itself. Other programs should run `ipfs routing migrate`.
package migrations
