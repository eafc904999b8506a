# Your own tables
name: files
policies: null  # path of the policies
rewards: null  # path of the rewards
contexts: null  # path of the contexts, with their shares and features
