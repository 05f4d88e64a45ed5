package peermap

import "slices"

// Quota counts the servers chosen for one key by IP group, so that one network
// cannot supply more than Options.MaxPerGroup of them. A copy counts on its own.
type Quota struct {
	options *Options
	taken   []string
}

// Quota returns an empty quota.
func (o *Options) Quota() Quota { return Quota{options: o} }

// Take counts a server in, unless its group is full.
func (q *Quota) Take(s *Server) bool {
	group := q.groupOf(s)
	if group == "" {
		return true
	}
	members := 0
	for _, taken := range q.taken {
		if taken == group {
			members++
		}
	}
	if members >= q.options.MaxPerGroup {
		return false
	}
	q.taken = append(q.taken, group)
	return true
}

// fork returns a quota whose further counts cannot overwrite those of q.
func (q Quota) fork() Quota { return Quota{q.options, slices.Clip(q.taken)} }

// groupOf goes by the first address, which is the one that has worked. Anyone
// can add others, and could so crowd an honest server out.
func (q *Quota) groupOf(s *Server) string {
	if q.options == nil || q.options.MaxPerGroup == 0 || len(s.Addrs) == 0 {
		return ""
	}
	if s.groupedAddr != s.Addrs[0] {
		s.groupedAddr, s.group = s.Addrs[0], q.options.GroupOf(s.Addrs[0])
	}
	return s.group
}

// fill counts usable servers in, up to limit, and returns how many fitted.
func (q *Quota) fill(servers []*Server, usable Filter, limit int) int {
	return count(servers, func(s *Server) bool { return usable(s) && q.Take(s) }, limit)
}
