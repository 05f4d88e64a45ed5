// Package chain keeps a signed IPNI advertisement chain equal to a key set.
//
// Each advertisement lists its keys under a context of its own, numbered from 1.
// The datastore holds:
//
//	/version      the format
//	/state        the head, and how many contexts it has reached
//	/b/DIGEST     a chunk or an advertisement, as DAG-CBOR
//	/u/DIGEST     a block that nobody has fetched yet
//	/c/CONTEXT    the ID by which indexers know a context, if not by its number
//	/k/PRINT      the context that lists a key, by the key's fingerprint
//	/x/CONTEXT    a context that is to be withdrawn
//	/t/STAMP/PAGE keys that wait to be grouped into contexts
//
// Writing /state is the only commit, so batches need not be atomic. An entry
// under /k or /x whose context lies beyond it is left from an unfinished write,
// and the first Update after a start or a failure deletes it.
package chain
