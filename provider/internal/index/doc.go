// Package index keeps the provider's keys, queues and progress in a datastore.
//
// Keys arrive in a journal and are moved in batches to the index: a few
// immutable runs, each sorted by keyspace position and cut into pages. A newer
// run shadows an older one, and runs of like size are merged.
//
// There is no separate queue. Every entry has the sequence number of the batch
// that last asked for it, and a destination's Cursor holds, per region, the
// number through which it has receipts. What is numbered later is queued.
//
// All destinations share one entry for a key. Where they differ about it, as
// under strategies of their own, the entry lists the exceptions.
//
// A caller releases every Snapshot, ends every Walk, and does so before Close.
package index
