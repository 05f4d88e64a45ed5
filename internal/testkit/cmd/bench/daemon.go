package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/internal/testkit/testswarm"
)

// settleTime lets a new node finish the look-ups of its start.
const settleTime = 3 * time.Second

type daemon struct {
	*process
	repo string
	url  string
}

// startDaemon returns once the node is up and connected to the swarm.
func (r *run) startDaemon(repo string, all ...settings) (*daemon, error) {
	if err := configure(repo, append(all, settings{"Bootstrap": jsonList(r.bootstrap)})...); err != nil {
		return nil, err
	}
	p, err := r.start(filepath.Base(repo), r.ipfs(repo, "daemon"))
	if err != nil {
		return nil, err
	}
	err = r.await(p, "the daemon to join the swarm", startLimit, func() (bool, error) {
		traffic, err := r.swarm.Traffic(testswarm.Anyone)
		return traffic.OpenConnections > 0 && strings.Contains(p.log(), "Daemon is ready"), err
	})
	if err != nil {
		return nil, err
	}
	text, err := os.ReadFile(filepath.Join(repo, "api"))
	if err != nil {
		return nil, err
	}
	address, err := multiaddr.NewMultiaddr(string(text))
	if err != nil {
		return nil, err
	}
	_, hostPort, err := manet.DialArgs(address)
	return &daemon{process: p, repo: repo, url: "http://" + hostPort}, err
}

// startEmptyDaemon starts a new node and lets its provider come online.
func (r *run) startEmptyDaemon(extra settings) (*daemon, error) {
	repo := filepath.Join(r.dir, "repo")
	if err := r.initRepo(repo); err != nil {
		return nil, err
	}
	d, err := r.startDaemon(repo, r.column.settings, extra)
	if err != nil {
		return nil, err
	}
	err = r.await(d.process, "the provider to come online", startLimit, func() (bool, error) {
		sweep, err := d.sweepStats(r.ctx)
		return err == nil && (sweep == nil || sweep.Connectivity.Status == "online"), nil
	})
	if err != nil {
		return nil, err
	}
	return d, r.pause(d.process, settleTime)
}

// sweepStats returns nil for the legacy provider. A provider's own word only
// tells when to start measuring, and is never a result.
func (d *daemon) sweepStats(ctx context.Context) (*stats.Stats, error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	body, err := fetch(ctx, http.MethodPost, d.url+"/api/v0/provide/stat", "", nil)
	if err != nil {
		return nil, err
	}
	var reply struct{ Sweep *stats.Stats }
	err = json.Unmarshal(body, &reply)
	return reply.Sweep, err
}

func fetch(ctx context.Context, method, url, contentType string, body io.Reader) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		return nil, err
	}
	if contentType != "" {
		request.Header.Set("Content-Type", contentType)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, reply)
	}
	return reply, err
}
