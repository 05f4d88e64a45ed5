package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"mime/multipart"
	"net/http"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"herald/internal/testkit/testswarm"
)

// measureRoots adds a large file, which leaves a backlog and a warm peer map, and then some small ones.
func measureRoots(r *run) (figures, error) {
	const roots = 7
	d, err := r.startEmptyDaemon(nil)
	if err != nil {
		return nil, err
	}
	if _, err := output(r.addCommand(d.repo)); err != nil {
		return nil, err
	}
	defer r.profile(d.url)()
	delays := make([]float64, roots)
	for i := range delays {
		delay, err := r.rootDelay(d, fmt.Sprint("root ", i))
		if err != nil {
			return nil, err
		}
		delays[i] = delay.Seconds()
	}
	slices.Sort(delays)
	traffic, err := r.swarm.Traffic(testswarm.Anyone)
	return figures{
		medianRootDelay: delays[roots/2],
		worstRootDelay:  delays[roots-1],
		backlog:         float64(max(0, int64(dagSize(r.size.keys))-traffic.Pairs/int64(r.holders))),
	}, err
}

// rootDelay runs from the request to add content until its root has all its holders.
func (r *run) rootDelay(d *daemon, content string) (time.Duration, error) {
	var form bytes.Buffer
	writer := multipart.NewWriter(&form)
	if err := errors.Join(writer.WriteField("file", content), writer.Close()); err != nil {
		return 0, err
	}
	start := time.Now()
	body, err := fetch(r.ctx, http.MethodPost, d.url+"/api/v0/add", writer.FormDataContentType(), &form)
	if err != nil {
		return 0, err
	}
	var added struct{ Hash string }
	if err := json.Unmarshal(body, &added); err != nil {
		return 0, err
	}
	root, err := cid.Decode(added.Hash)
	if err != nil {
		return 0, err
	}
	var receipts []testswarm.Receipt
	err = r.await(d.process, "a root to be held", r.deliveryLimit(), func() (bool, error) {
		receipts, err = r.swarm.Receipts(testswarm.Anyone, root.Hash())
		return len(receipts) >= r.holders, err
	})
	if err != nil {
		return 0, err
	}
	slices.SortFunc(receipts, func(a, b testswarm.Receipt) int { return a.First.Compare(b.First) })
	return receipts[r.holders-1].First.Sub(start), nil
}
