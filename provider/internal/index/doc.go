// Package index keeps the provider's keys, queue and progress in a datastore.
//
// Keys arrive in a journal and are moved in batches to the index: a few
// immutable runs, each sorted by keyspace position and cut into pages. A newer
// run shadows an older one, and runs of like size are merged.
//
// There is no separate queue. Every entry has the stamp of the batch that last
// asked for it, and a destination's Cursor holds, per region, the stamp through
// which it has receipts. What is stamped later is queued.
//
// A caller releases every Snapshot, ends every Claim and Walk, and does so
// before Close.
package index
