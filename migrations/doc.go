// Package migrations moves a repo between providers and between releases: it
// takes over from stock Kubo's providers, leaves them what they need to take
// over again, and upgrades Herald's own store.
//
// Each step may be interrupted and run again. What is taken from one place is
// deleted there only once it is durable in the other.
package migrations
