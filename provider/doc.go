// Package provider keeps a set of keys announced to any number of
// destinations: DHTs (see package kad), HTTP routers and indexers. It needs a
// datastore and nothing of Kubo.
//
// A caller makes a [Provider] with [New], may add keys from then on, and calls
// [Provider.Start] once it can say what the node holds. It calls
// [Provider.Sync] before telling anyone that a key was accepted, and
// [Provider.Close] before closing the destinations or the datastore.
//
// Keys leave the set only when a whole walk of [Sources.Strategy] lacks them, or
// [Sources.Stored] says that they are gone. So a [Walk] must report every failure.
package provider
