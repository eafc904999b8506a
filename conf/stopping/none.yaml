# Fixed budgets alone
name: none
