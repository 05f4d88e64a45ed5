package kubocompat

import (
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
)

// SharedRepo returns the place where the handle that fsrepo shares among all who
// open a root keeps the repo itself. Kubo has no hook for replacing that, but the
// field is exported. It returns false for a repo that fsrepo did not open.
func SharedRepo(shared repo.Repo) (*repo.Repo, bool) { return field[repo.Repo](shared, "Repo") }

// ShowConfig returns the repo with another config, to steer a test in one of Kubo's
// commands.
func ShowConfig(r repo.Repo, shown *config.Config) repo.Repo { return repoShowing{r, shown} }

type repoShowing struct {
	repo.Repo
	config *config.Config
}

func (r repoShowing) Config() (*config.Config, error) { return r.config, nil }
