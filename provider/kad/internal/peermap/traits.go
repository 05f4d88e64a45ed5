package peermap

// Trait is something that a server has shown it does, or does not do.
type Trait uint8

// A trait is Unknown until it has been tried.
const (
	Unknown Trait = iota
	No
	Yes
)

// Traits are what a server has shown of its software.
type Traits struct {
	// Pings is whether it answers PING. Those that are asked and do, Go and JS
	// servers, keep addresses per peer. Rust keeps them per record.
	Pings Trait
	// Lists is whether it names this node, to this node, among a key's providers.
	Lists Trait
}

// Merge returns all that two sessions have learnt.
func (t Traits) Merge(other Traits) Traits {
	return Traits{max(t.Pings, other.Pings), max(t.Lists, other.Lists)}
}

// Verifiable reports whether the server would show a record that it holds.
func (t Traits) Verifiable() bool { return t.Pings == Yes || t.Lists == Yes }

// Opaque reports whether the server confirmed a record and then did not show it.
// Rust servers never do, and by default they drop all but their first 1,024 keys.
func (t Traits) Opaque() bool { return t.Lists == No && !t.Verifiable() }
