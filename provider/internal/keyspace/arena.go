package keyspace

// Arena copies keys into shared blocks: one allocation serves hundreds, and a
// copy does not hold on to the page that it was read from.
type Arena struct{ block []byte }

const maxBlock = 32 << 10

// Copy returns key with a hash of its own.
func (a *Arena) Copy(key Key) Key {
	if cap(a.block)-len(a.block) < len(key.Hash) {
		a.block = make([]byte, 0, min(2*cap(a.block), maxBlock)+len(key.Hash))
	}
	start := len(a.block)
	a.block = append(a.block, key.Hash...)
	key.Hash = a.block[start:len(a.block):len(a.block)]
	return key
}
