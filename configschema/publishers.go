package configschema

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/ipfs/kubo/config"
)

// checkPublishers warns of each URL in Ipns.DelegatedPublishers that gets no
// records. The list as such is no mistake: Kubo's --allow-delegated needs it.
func (l *loader) checkPublishers(routers []*Router) {
	for i, publisher := range l.node.Config.Ipns.DelegatedPublishers {
		if publisher != config.AutoPlaceholder && !slices.ContainsFunc(routers, func(r *Router) bool { return r.publishesTo(publisher) }) {
			l.warn(fmt.Sprintf("Ipns.DelegatedPublishers[%d]", i), `is ignored when the routing type is "custom"`,
				"declare it as a router of type http under put-ipns")
		}
	}
}

// publishesTo tells whether put-ipns reaches the router, and it has a URL on that server.
func (r *Router) publishesTo(server string) bool {
	wanted, err := url.Parse(server)
	if _, used := r.Use(PutIPNS); err != nil || !used {
		return false
	}
	return slices.ContainsFunc(r.Params.fields, func(f Field) bool {
		own, err := url.Parse(r.Params.values[f.Name].text)
		return f.Kind == URL && err == nil && own.Host != "" && strings.EqualFold(own.Host, wanted.Host)
	})
}
