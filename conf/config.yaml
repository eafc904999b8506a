# `--help` prints the comments in this folder, so keep each on the line of its key.
defaults:
  - schema
  - _self_
  - problem: paper
  - clustering: hellinger_kmeans
  - design: barycenter
  - estimator: ips
  - allocation: equal
  - stopping: none
  - experiment: null

policies: 1000  # N; problem=files takes it from the table
arms: 100  # K; tables, digits, lower_bound and three_arm fix their own
clusters: 10  # M, from 1 to N; all for N (plain Monte Carlo, or an A/B/n test); or auto
choose_contexts: false  # false: contexts arrive by their shares; true: the design picks them
budgets: [100, 200, 500, 1000, 2000, 5000, 10000, 20000, 50000, 100000]  # total sample sizes
seeds: 20  # each seed runs the whole pipeline, clustering included
repeats: 50  # data sets per seed and budget
seed: 0  # root of all randomness but the instance's
epsilon: 0.02  # a run fails if its regret is at least this
delta: 0.05  # the failure rate that n_empirical and the bounds aim for
search_limit: 10000000000  # largest budget in the search for n_empirical; 0 uses budgets alone
output_dir: null  # default: a new folder under outputs/; give an earlier one to resume

problem:
  label: null  # the problem's name in runs and reports
  r_star: null  # R_* for the bounds; default: derived from the rewards

ray:
  address: null  # HOST:PORT or auto for a running cluster; default: RAY_ADDRESS, else a private Ray
  cpus: null  # cores of the private Ray; default: all that this process may use
  shard_size: null  # seeds per task; default: about a second of work

tracking:
  uri: null  # default: MLFLOW_TRACKING_URI, else sqlite:///mlflow.db; keep passwords in the former
  experiment: cklpe  # MLflow experiment; on Databricks a path, such as /Users/ME/cklpe

study:
  instances: null  # a folder of folders, each with policies.*, rewards.* and maybe contexts.*
